"""`plaza2 completion`."""

import click
from click.shell_completion import shell_complete


@click.command()
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
@click.pass_context
def completion(context: click.Context, shell: str) -> None:
    """Print a script for Tab completion. For bash: eval "$(plaza2 completion bash)"."""
    shell_complete(context.find_root().command, {}, "plaza2", "_PLAZA2_COMPLETE", f"{shell}_source")

"""Write the ini files of schemes/ from the JSON catalogue of a SPECTRA release."""

import argparse
import json
from pathlib import Path
from typing import Any

Entry = dict[str, Any]


def build(catalogue: Entry) -> dict[str, str]:
    """The text of each file, by its name."""
    version = catalogue["spec_version"]
    files = {
        f"{stream['name']}.ini": _file(
            version,
            stream["name"],
            {table["name"]: _fields(table["fields"]) for table in stream["tables"]},
        )
        for stream in catalogue["streams"]
    }
    messages: dict[str, list[str]] = {}
    password: dict[str, list[str]] = {}
    system = {
        reply["name"]: [*_fields(reply["fields"]), f"msgid={reply['msgid']}"]
        for reply in catalogue["system_replies"]
    }
    for command in catalogue["commands"]:
        # ChangePassword travels over a protocol of its own, so the exchange keeps it out of the main file.
        if command["name"] == "ChangePassword":
            password = _password_command(command)
        else:
            messages.update(_command(command))
    files["forts_messages.ini"] = _file(version, "message", messages | system)
    files["change_password_messages.ini"] = _file(version, "change_password_message", password | system)
    return files


def _password_command(command: Entry) -> dict[str, list[str]]:
    """CGate wants the reply spelt as in its built-in copy, which differs from the specification."""
    fields = [field | {"name": field["name"].capitalize()} for field in command["reply_fields"]]
    request, reply = _command(command | {"reply_fields": fields}).values()
    return {"ChangePassword": request, "ChangePasswordReply": reply}


def _command(command: Entry) -> dict[str, list[str]]:
    request = [*_fields(command["fields"]), "request=1", f"msgid={command['msgid']}"]
    if (reply := command["reply_msgid"]) is None:
        return {command["name"]: request}
    return {
        command["name"]: [*request, f"replies={reply},99,100"],
        f"FORTS_MSG{reply}": [*_fields(command["reply_fields"]), "reply=1", f"msgid={reply}"],
    }


def _fields(fields: list[Entry]) -> list[str]:
    return [
        f"field={field['name']},{field['type']}"
        + ("" if field.get("default") is None else f",,{json.dumps(field['default'])}")
        for field in fields
    ]


def _file(version: str, scheme: str, tables: dict[str, list[str]]) -> str:
    lines = [
        f"; SPECTRA {version} as its specification gives it. A gateway's own scheme may differ.",
        "; Written by tools/build_schemes.py; do not edit.",
        "",
        f"[dbscheme:{scheme}]",
        *(f"table={name}" for name in tables),
    ]
    for name, body in tables.items():
        lines += ["", f"[table:{scheme}:{name}]", *body]
    return "\n".join(lines) + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("catalogue", type=Path, help="the JSON catalogue, such as plaza2-9.0.json")
    parser.add_argument("--out", type=Path, default=Path(__file__).parents[1] / "schemes")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name, text in build(json.loads(arguments.catalogue.read_bytes())).items():
        (arguments.out / name).write_text(text, encoding="ascii", newline="\n")


if __name__ == "__main__":
    main()

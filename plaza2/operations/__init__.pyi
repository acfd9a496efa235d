from .doctor import Finding as Finding, examine as examine
from .health import is_healthy as is_healthy
from .log_file import log_to_file as log_to_file
from .metrics import serve_metrics as serve_metrics
from .settings import read_settings as read_settings

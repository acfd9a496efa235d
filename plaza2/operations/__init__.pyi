from .doctor import Finding as Finding, examine as examine
from .health import is_healthy as is_healthy
from .metrics import serve_metrics as serve_metrics
from .settings import read_settings as read_settings

"""What a run writes: result tables, copies of the input, and checkpoints."""

from scpf_torch.io.results.files import (
    STAMP,
    TABLES,
    all_settings,
    checks_name,
    plain,
    settings_toml,
    summarise,
    write_csv,
    write_summary,
    write_tables,
    write_text,
)

__all__ = [
    "STAMP",
    "TABLES",
    "all_settings",
    "checks_name",
    "plain",
    "settings_toml",
    "summarise",
    "write_csv",
    "write_summary",
    "write_tables",
    "write_text",
]

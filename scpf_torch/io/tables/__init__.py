"""From text into columns, and from columns into scans. Nothing here knows a particular tool."""

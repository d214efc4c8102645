"""The dashboard. A request comes in by `over_asgi` or `over_django`, passes `access`, and is
answered by `site`, from `pages` or `changes`. The browser's side is in `static`."""

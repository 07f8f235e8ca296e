"""How fast a link may be sent on."""

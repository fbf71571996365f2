"""From what the user asked, a `Call`, to what was decided, a `Plan`."""

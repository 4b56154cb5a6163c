"""The component's side of the plugin interface. Only componentize-py can import what is in here."""

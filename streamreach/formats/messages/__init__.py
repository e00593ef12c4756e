"""What goes over the wire: payloads, topics and forecasts."""

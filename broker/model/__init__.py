"""What the client and the server both speak of: options, settings, refusals and reports."""

"""What the user wrote: equations, parameters, delays and histories, in canonical form."""

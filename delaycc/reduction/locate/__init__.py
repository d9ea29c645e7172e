"""From a history of the full equation to its phase and amplitudes."""

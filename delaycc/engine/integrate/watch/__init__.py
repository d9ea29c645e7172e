"""What is done between a stepper's calls for varying lags, neutral terms and events."""

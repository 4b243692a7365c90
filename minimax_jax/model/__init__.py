"""The one form that every input is lowered to, and the way back."""

"""Takes in what agents and deploy tools push."""

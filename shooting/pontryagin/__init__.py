"""The necessary conditions that are solved by shooting: a folder for each formulation."""

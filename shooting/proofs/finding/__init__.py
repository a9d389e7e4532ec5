"""The search for certificates. None of it is trusted: a fault here can only weaken a bound."""

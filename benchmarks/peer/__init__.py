"""What peakshoot is timed against: CasADi with IPOPT, for any problem and tuned for SIR."""

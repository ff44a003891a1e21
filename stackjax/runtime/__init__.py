"""How programs meet the machine: strategy, batching, devices, memory and compiling. No game is known here."""

"""Playing a game step by step: any policy, in any world."""

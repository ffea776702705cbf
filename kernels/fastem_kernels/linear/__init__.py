"""The linear part: from what the samples say of A h to what they say of each row of h."""

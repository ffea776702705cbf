def worst_slot(t):
    return 0

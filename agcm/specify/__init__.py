"""From arguments and data to a model. Every choice that agcm makes for the user is made here."""

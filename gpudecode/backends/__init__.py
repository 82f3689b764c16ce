"""Back ends turn packed bytes into values. They are interchangeable: each gives the same bits."""

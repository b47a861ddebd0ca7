"""Online change point detection by an ensemble of statistics (van der Horst, TU Delft, 2021; "the thesis")."""

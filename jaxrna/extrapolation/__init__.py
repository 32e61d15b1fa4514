"""RNA and CNA as published by Bollapragada, Scieur and d'Aspremont, on recorded runs."""

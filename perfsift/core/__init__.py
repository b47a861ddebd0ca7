"""What all subjects share: errors, units, frames and the records that pass between them."""

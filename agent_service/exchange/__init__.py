"""The ways in which agents trade numbers over their links, whatever those numbers mean."""

"""The case study of Xiao and Krunz, on any city, with its claims put to the test."""

"""Pilots: the linear map S from the rows of a channel to the samples."""

"""Signal space separation: the streams `sss`, `tsss`, `exsss` and `genexsss`."""

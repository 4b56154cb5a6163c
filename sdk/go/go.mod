module backstitch

go 1.24

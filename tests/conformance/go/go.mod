module conformance

go 1.24

require backstitch v0.0.0

replace backstitch => ../../../sdk/go

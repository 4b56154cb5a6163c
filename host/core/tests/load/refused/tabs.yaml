steps:
	fetch:
		uses: http/get

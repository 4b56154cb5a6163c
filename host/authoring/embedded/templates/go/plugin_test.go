package main

import (
	"testing"

	"backstitch/backstitchtest"
)

func TestGreetsAndTakesItBack(t *testing.T) {
	var host backstitchtest.Host
	call, args := host.Call(), greetArgs{Name: "Ada"}
	greeting, err := greet(call, args)
	if err != nil || greeting != "Hello, Ada!" {
		t.Fatalf("greet gave %q, %v", greeting, err)
	}
	err = takeBack(call, args, greeting)
	if err != nil || host.Logs[0].Message != "Taking back: Hello, Ada!" {
		t.Fatalf("takeBack gave %v and logged %v", err, host.Logs)
	}
}

package main

import "backstitch"

type greetArgs struct {
	Name string `json:"name"`
}

func greet(call *backstitch.Call, args greetArgs) (string, error) {
	if args.Name == "" {
		return "", backstitch.Fail("no_name", "there is nobody to greet")
	}
	return "Hello, " + args.Name + "!", nil
}

func takeBack(call *backstitch.Call, args greetArgs, greeting string) error {
	call.Log(backstitch.Info, "Taking back: "+greeting)
	return nil
}

func init() {
	backstitch.Register("greet", backstitch.Step[greetArgs, string]{
		Description: "Greets someone.",
		Run:         greet,
		Undo:        takeBack,
	})
}

// Go needs a main, but the engine never calls it.
func main() {}

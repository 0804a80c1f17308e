package main

import (
	"flag"

	"imp/internal/cli"
	"imp/internal/cli/approver"
)

func init() {
	register(command{
		name:    "keygen glome",
		args:    "FILE",
		summary: "Write a new approver's key to FILE, and print its public key",
		example: "imp-client keygen glome approver.key > approver.pub",
		setup:   func(*flag.FlagSet) func([]string) error { return keygenGlome },
	})
}

func keygenGlome(args []string) error {
	if len(args) != 1 {
		return usageError("one FILE required")
	}
	key, err := approver.GenerateKey()
	if err != nil {
		return err
	}
	return cli.CreateKey(args[0], key.Bytes(), []byte(key.PublicText()+"\n"), nil)
}

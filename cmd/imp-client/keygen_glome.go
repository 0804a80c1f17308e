package main

import (
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"os"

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
	file, err := os.OpenFile(args[0], os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists, and a key is never overwritten; hint: choose another name", args[0])
	} else if err != nil {
		return err
	}
	defer file.Close()
	if _, err = file.Write(key.Bytes()); err == nil {
		err = file.Sync()
	}
	if err == nil {
		_, err = fmt.Println(key.PublicText())
	}
	if err != nil {
		os.Remove(args[0]) // it would only stand in the way of another try
	}
	return err
}

package main

import (
	"flag"
	"os"
	"strings"

	"imp/internal/cli"
	"imp/internal/cli/signing"
	"imp/internal/safetext"
)

func init() {
	register(command{
		name:    "verify",
		args:    "[FILE]",
		summary: "Check J's signature and lifetime, and print its payload.",
		example: "imp-client verify job.J",
		setup:   func(*flag.FlagSet) func([]string) error { return verify },
	})
}

func verify(args []string) error {
	request, err := readSavedRequest(args)
	if err != nil {
		return err
	}
	settings, err := impConfig()
	if err != nil {
		return err
	}
	if _, err := signing.Verify(settings.Sign, request.Envelope); err != nil {
		return err
	}
	payload, err := signing.Payload(request.Envelope)
	if err != nil {
		return err
	}
	if cli.OnTerminal(os.Stdout) {
		payload = []byte(safeLines(string(payload))) // a pipe or a file gets it byte for byte
	}
	_, err = os.Stdout.Write(payload)
	return err
}

// safeLines is text for a terminal, with its line breaks kept.
func safeLines(text string) string {
	var b strings.Builder
	for line := range strings.Lines(text) {
		b.WriteString(safetext.Line(strings.TrimSuffix(line, "\n")) + "\n")
	}
	return b.String()
}

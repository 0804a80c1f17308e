package main

import (
	"flag"

	"imp/internal/cli/approver"
)

func init() {
	register(command{
		name:    "approve",
		args:    "--key FILE [--yes] CHALLENGE|-",
		summary: "Show a node's challenge, and print the code that approves it",
		example: "# With -, paste the challenge or its URL when asked. That keeps it from your\n" +
			"# shell, which would act on any ' $ ; or & that the requester put in it.\n" +
			"imp-client approve --key approver.key -",
		setup: func(flags *flag.FlagSet) func([]string) error {
			keyFile := flags.String("key", "", "the `FILE` that keygen glome wrote")
			yes := flags.Bool("yes", false, "approve without asking at the terminal")
			return func(args []string) error {
				switch {
				case *keyFile == "":
					return usageError("--key required")
				case len(args) != 1:
					return usageError("one CHALLENGE required, or - to read it from stdin")
				}
				return approver.Approve(*keyFile, args[0], *yes)
			}
		},
	})
}

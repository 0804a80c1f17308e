package main

import (
	"errors"
	"flag"
	"fmt"
	"os"

	"imp/internal/cli"
	"imp/internal/config"
	"imp/internal/doctor"
	"imp/internal/doctor/checklist"
	"imp/internal/hint"
)

func init() {
	register(command{
		name:    "doctor",
		args:    "[--json] [--strict] [--launch USER | --config FILE [--as PATH]]",
		summary: "Check this node, and say how to mend each fault",
		example: "sudo imp-client doctor --launch alice\nimp-client doctor --config new --as /etc/flux/imp.d/revoked.toml",
		lists:   []string{"config"}, // to refuse a second one
		setup: func(flags *flag.FlagSet) func([]string) error {
			asJSON := flags.Bool("json", false, "print one JSON object")
			strict := flags.Bool("strict", false, "exit with status 1 for a warning too")
			var guest string
			flags.Func("launch", "also run one real, harmless launch as `USER`", func(user string) error {
				if user == "" {
					return errors.New("it needs a user")
				}
				guest = user
				return nil
			})
			var candidates []string
			flags.Func("config", "check the config as it would be with `FILE` installed", func(path string) error {
				candidates = append(candidates, path)
				return nil
			})
			target := flags.String("as", "", "the `PATH` at which that file would be, if not imp.toml")
			return func(args []string) error {
				if len(args) > 0 {
					return usageError(fmt.Sprintf("unexpected argument %q; a file goes after --config", args[0]))
				}
				if guest != "" && len(candidates) > 0 {
					return usageError("--launch tries the installed config, so it cannot go with --config")
				}
				if guest != "" && os.Geteuid() != 0 {
					return hint.New("only root can sign as one user and launch as another", "run it as root")
				}
				if *target != "" && candidates == nil {
					return usageError("--as needs --config FILE")
				}
				switch len(candidates) {
				case 0:
					list := thisNode().Examine(guest)
					return printFindings(list, *asJSON, *strict, doctor.Tally(list))
				case 1:
					list, err := thisNode().ExamineDraft(candidates[0], *target)
					if err != nil {
						return err
					}
					return printFindings(list, *asJSON, *strict, doctor.Tally(list))
				}
				return usageError("--config takes one FILE at most")
			}
		},
	})
}

func thisNode() doctor.Node {
	return doctor.Node{
		Imp:    installedPath("imp"),
		Client: installedPath("imp-client"),
		Shell:  installedPath(libexecFromBin + "/imp-shell"),
		Source: config.Locate(os.LookupEnv),
	}
}

func printFindings(list *checklist.List, asJSON, strict bool, verdict string) (err error) {
	if asJSON {
		err = list.WriteJSON(os.Stdout, thisNode().Subject(), strict)
	} else {
		colour := cli.OnTerminal(os.Stdout) && os.Getenv("NO_COLOR") == "" && os.Getenv("TERM") != "dumb"
		err = list.WriteText(os.Stdout, verdict, colour)
	}
	if err == nil && !list.Passed(strict) {
		return errReported
	}
	return err
}

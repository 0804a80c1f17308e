package main

import (
	"flag"
	"fmt"
	"os"

	"imp/internal/cli"
	"imp/internal/config"
	"imp/internal/doctor"
	"imp/internal/doctor/checklist"
)

func init() {
	register(command{
		name:    "doctor",
		args:    "[--json] [--config FILE]",
		summary: "Check this node, and say how to mend each fault",
		example: "sudo imp-client doctor\nimp-client doctor --config imp.toml.new",
		lists:   []string{"config"}, // to refuse a second one
		setup: func(flags *flag.FlagSet) func([]string) error {
			asJSON := flags.Bool("json", false, "print one JSON object")
			var candidates []string
			flags.Func("config", "check only `FILE`, which need not be installed, and what it names", func(path string) error {
				candidates = append(candidates, path)
				return nil
			})
			return func(args []string) error {
				if len(args) > 0 {
					return usageError(fmt.Sprintf("unexpected argument %q; a file goes after --config", args[0]))
				}
				switch len(candidates) {
				case 0:
					list := thisNode().Examine()
					return printFindings(list, *asJSON, doctor.Tally(list))
				case 1:
					list, err := thisNode().ExaminePath(candidates[0])
					if err != nil {
						return err
					}
					return printFindings(list, *asJSON, doctor.Tally(list))
				}
				return usageError("--config takes one FILE at most")
			}
		},
	})
}

func thisNode() doctor.Node {
	return doctor.Node{Imp: installedPath("imp"), Shell: installedPath(libexecFromBin + "/imp-shell"), Source: config.Locate(os.LookupEnv)}
}

func printFindings(list *checklist.List, asJSON bool, verdict string) (err error) {
	if asJSON {
		err = list.WriteJSON(os.Stdout)
	} else {
		colour := cli.OnTerminal(os.Stdout) && os.Getenv("NO_COLOR") == "" && os.Getenv("TERM") != "dumb"
		err = list.WriteText(os.Stdout, verdict, colour)
	}
	if err == nil && list.Count(checklist.Fault) > 0 {
		return errReported
	}
	return err
}

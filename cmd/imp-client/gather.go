package main

import (
	"context"
	"flag"
	"fmt"
	"os"
	"strings"
	"time"

	"imp/internal/cli"
	"imp/internal/gather"
	"imp/internal/hint"
)

func init() {
	register(command{
		name:    "gather",
		args:    "[FLAGS] FILE",
		summary: "Save what is new in the trails of all Flux nodes, in the store FILE",
		example: "imp-client gather /var/lib/imp-trail/cluster.db",
		setup:   setupGather,
	})
}

func setupGather(flags *flag.FlagSet) func([]string) error {
	patience := flags.Duration("timeout", time.Minute, "wait at most this `DURATION` for a node's answer (default 1m)")
	answer := flags.Bool("answer", false, "be the node's half, which the root command runs; takes no FILE")
	return func(args []string) error {
		switch {
		case *answer && len(args) == 0:
			return answerGathering()
		case *answer || len(args) != 1 || args[0] == "" || args[0] == "-":
			return usageError("give the name of one store, or --answer alone")
		case *patience <= 0:
			return usageError("--timeout must be above zero")
		}
		report, err := gather.Run(context.Background(), args[0], *patience, cli.Warn)
		if err != nil {
			return err
		}
		if len(report.Down) > 0 {
			note("note: these nodes are down, and will catch up later: " + strings.Join(report.Down, ","))
		}
		if cli.OnTerminal(os.Stderr) {
			note(fmt.Sprintf("nodes asked: %d; records new in %s: %d", report.Nodes, args[0], report.Saved))
		}
		return report.Err()
	}
}

func answerGathering() error {
	settings, err := impConfig()
	if err != nil {
		return err
	}
	if settings.Audit.Path == "" {
		return hint.New("this node keeps no trail", "set [audit] path")
	}
	return gather.Answer(settings.Audit.Path, os.Stdout)
}

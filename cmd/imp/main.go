// Command imp is the setuid helper through which Flux starts a job as the user
// who signed it. By the time main runs there are two of it; see package boot.
package main

import (
	"imp/internal/front"
	"imp/internal/front/runtimecheck"
	"imp/internal/hint"
	"imp/internal/monitor"
	"imp/internal/node/spawn"
	"imp/internal/privsep"
	"imp/internal/privsep/boot"
)

// A command has a half that runs with the caller's rights, and a half that runs as root.
type command struct {
	name           string
	operands       int // at least
	usage, example string
	summary        string
	front, monitor func(*privsep.Process)
}

var commands = [...]command{
	{"exec", 2, "exec SHELL ARG...", `exec /usr/libexec/imp/imp-shell job < input.json`,
		"Run SHELL as the user who signed J, the job request. The input is\n" +
			`      {"J": "..."}, on stdin or from $FLUX_IMP_EXEC_HELPER.`,
		front.Exec, monitor.Exec},
	{"run", 1, "run NAME", "run prolog",
		"Run the command configured as [run.NAME], as root.",
		front.Follow, monitor.Run},
	{"whoami", 0, "whoami", "whoami",
		"Print the ids of the unprivileged and the privileged half.",
		front.Whoami, monitor.Whoami},
	{"version", 0, "version", "version",
		"Check the configuration, and print the version and features.",
		front.Version, monitor.Version},
}

func main() {
	p := boot.Process()
	c, complaint := choose(p.Caller.Args)
	switch {
	case p.Monitor && (c == nil || complaint != "" || asksForHelp(p.Caller.Args[1:])):
		spawn.Forked().Dismiss() // the front will say it
	case p.Monitor:
		c.monitor(p)
	case c != nil && asksForHelp(p.Caller.Args[1:]):
		front.Say(p, help(p.Name, *c))
	case asksForHelp(p.Caller.Args):
		front.Say(p, help(p.Name, commands[:]...))
	case len(p.Caller.Args) == 1 && p.Caller.Args[0] == "--version":
		front.Say(p, front.Banner(p.Name))
	case len(p.Caller.Args) == 1 && p.Caller.Args[0] == "--check-runtime":
		if err := runtimecheck.Check(runtimecheck.Front{Process: p, ThreadsMade: boot.ThreadsMade}); err != nil {
			front.Complain(p, err)
		}
		front.Say(p, "")
	case complaint != "":
		front.Complain(p, hint.New(complaint, p.Name+" --help"))
	default:
		c.front(p)
	}
}

func choose(args []string) (c *command, complaint string) {
	if len(args) == 0 {
		return nil, "command required"
	}
	for i := range commands {
		if c = &commands[i]; c.name != args[0] {
			continue
		}
		if len(args)-1 < c.operands {
			complaint = c.name + ": missing arguments to " + c.name + " subcommand; the form is " + c.usage
		}
		return c, complaint
	}
	return nil, "unknown IMP command: " + args[0]
}

func asksForHelp(args []string) bool {
	return len(args) == 1 && (args[0] == "--help" || args[0] == "-h")
}

func help(name string, list ...command) string {
	text := "Usage:\n"
	for _, c := range list {
		text += "  " + name + " " + c.usage + "\n      " + c.summary + "\n"
	}
	return text + "\nExample:\n  " + name + " " + list[0].example +
		"\n\nSee imp(8), and `imp-client doctor` to check this node."
}

package main

import (
	"flag"
	"fmt"
	"slices"
	"strings"

	"imp/internal/cli/fold"
)

// audiences groups the commands by who uses them. Every command is in one.
var audiences = []struct {
	heading  string
	commands []string
}{
	{"For administrators", []string{"doctor", "audit", "gather", "config", "explain", "sweep"}},
	{"For users and owners who sign or launch jobs", []string{"sign", "inspect", "verify", "exec"}},
	{"For those who approve root commands", []string{"keygen glome", "approve"}},
	{"For those who run the gateway", []string{"serve", "keygen gateway", "keygen client", "connector status", "connector resend"}},
	{"For the gateway's clients", []string{"request", "verify-http"}},
	{"For everyone", []string{"completion"}},
}

func printOverview(list []command) {
	fmt.Println("Usage: imp-client COMMAND [FLAGS] [ARGUMENTS]")
	width := 0
	for _, c := range list {
		width = max(width, len(c.name))
	}
	var shown []string
	for _, audience := range audiences {
		heading := "\n" + audience.heading + ":\n"
		for _, name := range audience.commands {
			if i := slices.IndexFunc(list, func(c command) bool { return c.name == name }); i >= 0 {
				fmt.Print(heading, row(width, name, strings.TrimSuffix(list[i].summary, ".")))
				heading, shown = "", append(shown, name)
			}
		}
	}
	fmt.Printf("\nJ is a job request that its user has signed.\n\nExample:\n  imp-client %s --help\n\nSee imp-client(1).\n", shown[0])
}

// row is a line of a table with two columns, the first of which has that width.
func row(width int, name, text string) string {
	return fold.Prose(fmt.Sprintf("  %-*s  ", width, name), width+4, text)
}

func (c command) printHelp(flags *flag.FlagSet) {
	fmt.Print(fold.Prose("Usage: ", len("Usage:   "), "imp-client "+c.name+" "+c.args), "\n", fold.Prose("", 0, strings.TrimSuffix(c.summary, ".")+"."))
	var names, usages []string
	width := 0
	flags.VisitAll(func(f *flag.Flag) {
		value, usage := flag.UnquoteUsage(f)
		name := "--" + f.Name + " " + value
		names, usages, width = append(names, name), append(usages, usage), max(width, len(name))
	})
	if len(names) > 0 {
		fmt.Println("\nFlags:")
	}
	for i, name := range names {
		fmt.Print(row(width, name, usages[i]))
	}
	fmt.Println("\nExample:")
	for line := range strings.SplitSeq(c.example, "\n") {
		if strings.HasPrefix(line, "#") {
			fmt.Println(" ", line) // a comment cannot be continued
		} else {
			fmt.Print(fold.Command("  ", 6, line))
		}
	}
}

package main

import (
	"flag"
	"fmt"
	"os"
	"strings"
	"text/tabwriter"
)

func printOverview(list []command) {
	fmt.Print("Usage: imp-client COMMAND [FLAGS] [ARGUMENTS]\n\nCommands:\n")
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	for _, c := range list {
		fmt.Fprintf(table, "  %s\t%s\n", c.name, strings.TrimSuffix(c.summary, "."))
	}
	table.Flush()
	if len(list) > 0 {
		fmt.Printf("\nExample:\n  imp-client %s --help\n\nSee imp-client(1).\n", list[0].name)
	}
}

func (c command) printHelp(flags *flag.FlagSet) {
	fmt.Printf("Usage: imp-client %s\n\n%s.\n", strings.TrimSpace(c.name+" "+c.args), strings.TrimSuffix(c.summary, "."))
	heading := "\nFlags:\n"
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	flags.VisitAll(func(f *flag.Flag) {
		value, usage := flag.UnquoteUsage(f)
		fmt.Fprintf(table, "%s  --%s %s\t%s\n", heading, f.Name, value, usage)
		heading = ""
	})
	table.Flush()
	fmt.Printf("\nExample:\n  %s\n", strings.ReplaceAll(c.example, "\n", "\n  "))
}

// Package query reads what people type to choose and arrange launches: the flags of
// `imp-client audit`, and the gateway's parameters of the same names.
package query

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"imp/internal/cli"
	"imp/internal/monitor/record"
	"imp/internal/trail"
)

// Set reads a filter as a person typed it. Lists have commas, and add up.
func Set(f *trail.Filter, name, text string, now time.Time) (err error) {
	switch name {
	case "user":
		return addAll(&f.Users, text, cli.ParseUID)
	case "owner":
		return addAll(&f.Owners, text, cli.ParseUID)
	case "for":
		return addAll(&f.For, text, cli.ParseUID)
	case "job":
		return addAll(&f.Jobs, text, ParseJob)
	case "id":
		return addAll(&f.IDs, text, parseID)
	case "outcome":
		return addAll(&f.Outcomes, text, oneOf(trail.Outcomes...))
	case "cause":
		return addAll(&f.Causes, text, oneOf(trail.Timeout, trail.Cancel, trail.OutOfMemory))
	case "host":
		hosts, err := ParseHostlist(text)
		earlier, _ := f.Hosts.(Hostlist)
		f.Hosts = append(earlier, hosts...)
		return err
	case "command":
		return addAll(&f.Commands, text, oneOf("exec", "run"))
	case "since":
		f.Since, _, err = ParseTime(text, now)
		return err
	case "until":
		_, f.Until, err = ParseTime(text, now)
		return err
	}
	return errors.New("no such filter")
}

// SetOrder reads what to sort by.
func SetOrder(o *trail.Order, text string) (err error) {
	*o, err = oneOf(trail.ByCPU, trail.ByMemory, trail.ByRuntime)(text)
	return err
}

// SetGrouping reads what to sum by.
func SetGrouping(g *trail.Grouping, text string) (err error) {
	*g, err = oneOf(trail.Groupings...)(text)
	return err
}

func addAll[T any](list *[]T, text string, parse func(string) (T, error)) error {
	for item := range strings.SplitSeq(text, ",") {
		value, err := parse(strings.TrimSpace(item))
		if err != nil {
			return err
		}
		*list = append(*list, value)
	}
	return nil
}

func oneOf[T ~string](words ...T) func(string) (T, error) {
	return func(text string) (T, error) {
		if last := len(words) - 1; !slices.Contains(words, T(text)) {
			others := strings.ReplaceAll(strings.Trim(fmt.Sprint(words[:last]), "[]"), " ", ", ")
			return "", fmt.Errorf("not %s or %s", others, words[last])
		}
		return T(text), nil
	}
}

// parseID also takes the id of a delivery, which ends in its event.
func parseID(text string) (string, error) {
	id := strings.ToLower(text)
	for _, event := range []record.Event{record.Start, record.Stuck, record.End, record.Refuse} {
		id = strings.TrimSuffix(id, "-"+string(event))
	}
	if id == "" || len(id) > 32 || strings.Trim(id, "0123456789abcdef") != "" {
		return "", errors.New("not the hex digits of a launch's id (a Flux job id goes after --job)")
	}
	return id, nil
}

package query

import (
	"errors"
	"regexp"
	"strings"

	"imp/internal/monitor/record"
)

// dottedHex also matches a job's folder in Flux's key-value store.
var dottedHex = regexp.MustCompile(
	`^(?:job\.)?([[:xdigit:]]{4})\.([[:xdigit:]]{4})\.([[:xdigit:]]{4})\.([[:xdigit:]]{4})$`)

// ParseJob reads a Flux job id in any spelling of RFC 19 but words and emoji.
func ParseJob(text string) (uint64, error) {
	if groups := dottedHex.FindStringSubmatch(text); groups != nil {
		text = "0x" + strings.Join(groups[1:], "")
	} else if hex, found := strings.CutPrefix(text, "0X"); found {
		text = "0x" + hex
	}
	id, ok := record.ParseJob(text)
	if !ok {
		return 0, errors.New("not a Flux job id in F58, decimal, hex or dotted hex " +
			"(`flux job id` converts words and emoji)")
	}
	return id, nil
}

package trail

import (
	"cmp"
	"errors"
	"os"
	"regexp"
	"slices"
	"strings"

	"imp/internal/monitor/record"
)

// dottedHex also matches a job's folder in Flux's key-value store.
var dottedHex = regexp.MustCompile(`^(?:job\.)?([[:xdigit:]]{4})\.([[:xdigit:]]{4})\.([[:xdigit:]]{4})\.([[:xdigit:]]{4})$`)

// ParseJob reads a Flux job id in any spelling of RFC 19 but words and emoji.
func ParseJob(text string) (uint64, error) {
	if groups := dottedHex.FindStringSubmatch(text); groups != nil {
		text = "0x" + strings.Join(groups[1:], "")
	} else if hex, found := strings.CutPrefix(text, "0X"); found {
		text = "0x" + hex
	}
	id, ok := record.ParseJob(text)
	if !ok {
		return 0, errors.New("not a Flux job id in F58, decimal, hex or dotted hex (`flux job id` converts words and emoji)")
	}
	return id, nil
}

// F58Prefix is what Flux would put before a job id in this environment.
func F58Prefix() string {
	locale := strings.ToLower(cmp.Or(os.Getenv("LC_ALL"), os.Getenv("LC_CTYPE"), os.Getenv("LANG")))
	if _, plain := os.LookupEnv("FLUX_F58_FORCE_ASCII"); plain || !strings.Contains(strings.ReplaceAll(locale, "-", ""), "utf8") {
		return "f"
	}
	return "ƒ"
}

// F58 spells a job id as Flux would.
func F58(id uint64) string { return string(appendF58([]byte(F58Prefix()), id)) }

// appendF58 writes the digits of a job id, without a prefix.
func appendF58(text []byte, id uint64) []byte {
	from := len(text)
	for more := true; more; more = id > 0 {
		text, id = append(text, record.F58Digits[id%58]), id/58
	}
	slices.Reverse(text[from:])
	return text
}

package listing

import (
	"cmp"
	"os"
	"slices"
	"strings"

	"imp/internal/monitor/record"
)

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

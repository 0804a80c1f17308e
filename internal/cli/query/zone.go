package query

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"
)

// LocalZone is the zone that `date` uses. Go's own knows neither a rule such as
// TZ=CET-1 nor TZDIR. With an error, the zone is UTC.
func LocalZone() (*time.Location, error) {
	name := strings.TrimPrefix(os.Getenv("TZ"), ":")
	if name == "" || name == "UTC" || time.Local.String() != "UTC" {
		return time.Local, nil
	}
	data, err := os.ReadFile(filepath.Join(os.Getenv("TZDIR"), name))
	if err != nil || os.Getenv("TZDIR") == "" {
		// A zone file (RFC 8536) with one nameless zone, no transitions, and the rule at its end.
		block := "TZif2" + strings.Repeat("\x00", 31) + "\x00\x00\x00\x01\x00\x00\x00\x01" + strings.Repeat("\x00", 7)
		data = []byte(block + block + "\n" + name + "\n")
	}
	if zone, err := time.LoadLocationFromTZData(name, data); err == nil {
		if abbreviation, _ := time.Now().In(zone).Zone(); abbreviation != "" {
			return zone, nil
		}
	}
	return time.UTC, fmt.Errorf("TZ=%.80s is neither a zone of this host nor a rule such as CET-1, so times are in UTC", name)
}

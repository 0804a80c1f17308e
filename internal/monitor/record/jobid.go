package record

import (
	"math"
	"strconv"
	"strings"
)

// F58Digits is the alphabet of a job id that starts with ƒ or f.
const F58Digits = "123456789ABCDEFGHJKLMNPQRSTUVWXYZabcdefghijkmnopqrstuvwxyz"

// ParseJob reads a Flux job id (RFC 19) in decimal, in hex after 0x, or in F58.
func ParseJob(text string) (id uint64, ok bool) {
	if hex, found := strings.CutPrefix(text, "0x"); found {
		id, err := strconv.ParseUint(hex, 16, 64)
		return id, err == nil
	}
	digits, found := strings.CutPrefix(text, "ƒ")
	if !found {
		digits, found = strings.CutPrefix(text, "f")
	}
	if !found {
		id, err := strconv.ParseUint(text, 10, 64)
		return id, err == nil
	}
	for _, digit := range []byte(digits) {
		value := strings.IndexByte(F58Digits, digit)
		if value < 0 || id > (math.MaxUint64-uint64(value))/58 {
			return 0, false
		}
		id = id*58 + uint64(value)
	}
	return id, digits != ""
}

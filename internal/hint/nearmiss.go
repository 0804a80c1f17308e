package hint

import "strings"

// NearMiss reports whether typed is word but for its case and one slip of the
// hand, or two in a word of more than six letters. A slip is a letter more, a
// letter less, a wrong one, or two that have changed places.
func NearMiss(typed, word string) bool {
	slips := 1
	if len(word) > 6 {
		slips = 2
	}
	return within(strings.ToLower(typed), word, slips)
}

func within(a, b string, slips int) bool {
	for a != "" && b != "" && a[0] == b[0] {
		a, b = a[1:], b[1:]
	}
	if a == "" || b == "" {
		return len(a)+len(b) <= slips
	}
	if slips--; slips < 0 {
		return false
	}
	swapped := len(a) > 1 && len(b) > 1 && a[0] == b[1] && a[1] == b[0]
	return within(a[1:], b, slips) || within(a, b[1:], slips) || within(a[1:], b[1:], slips) || swapped && within(a[2:], b[2:], slips)
}

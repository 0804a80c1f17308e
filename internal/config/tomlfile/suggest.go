package tomlfile

import "strings"

// suggest returns a hint that names the known key nearest to key, or all of
// them if none is near. same reports that only case or "_" tells them apart.
func suggest(key string, known []string) (hint string, same bool) {
	key = strings.ReplaceAll(strings.ToLower(key), "_", "-")
	nearest, least := "", len(key)/2+1
	for _, candidate := range known {
		if d := distance(key, candidate); d < least {
			nearest, least = candidate, d
		}
	}
	if nearest == "" {
		return "; hint: known here are " + strings.Join(known, ", "), false
	}
	return `; hint: did you mean "` + nearest + `"?`, least == 0
}

// distance counts the bytes to insert, delete or replace to turn a into b.
func distance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}

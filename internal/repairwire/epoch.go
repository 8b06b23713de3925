package repairwire

import (
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"strings"
)

// NewEpoch names a run of a sender. Runs of one series, whose TOIs carry on, have the same part before a hyphen.
func NewEpoch(series string) string {
	run := rand.Text()[:8]
	if series == "" {
		return run
	}
	return fmt.Sprintf("%.6x-%s", sha256.Sum256([]byte(series)), run)
}

// Series returns the part of an epoch that stays for as long as a TOI stands for one transmission.
func Series(epoch string) string {
	series, _, _ := strings.Cut(epoch, "-")
	return series
}

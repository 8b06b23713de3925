package listing

import (
	"encoding/base64"
	"errors"
	"fmt"
	"io/fs"
	"strconv"
	"strings"
	"time"

	"example.com/flutecast/internal/trust"
)

// ModeBits are those that travel. Setuid and setgid never do.
const ModeBits = fs.ModePerm | fs.ModeSticky

const stickyBit = 0o1000

func modeNumber(m fs.FileMode) uint64 {
	if m&fs.ModeSticky != 0 {
		return uint64(m.Perm()) | stickyBit
	}
	return uint64(m.Perm())
}

func modeOf(n uint64) fs.FileMode {
	if n&stickyBit != 0 {
		return fs.FileMode(n).Perm() | fs.ModeSticky
	}
	return fs.FileMode(n).Perm()
}

// Metadata goes with a file's description, so that the file has it from the
// moment that it has its name. The listing comes too late for that.
type Metadata struct {
	Mode    fs.FileMode
	ModTime time.Time
	Folders []fs.FileMode // of those that the file lies in, from the top of its tree down
}

// Text returns "SECONDS NANOSECONDS MODE FOLDER...", with the modes in octal.
// With a signer, a semicolon and the signature follow. file is what the file's own signature covers.
func (m *Metadata) Text(signer *trust.Signer, file trust.Claim) string {
	b := fmt.Appendf(nil, "%d %d %o", m.ModTime.Unix(), m.ModTime.Nanosecond(), modeNumber(m.Mode))
	for _, mode := range m.Folders {
		b = strconv.AppendUint(append(b, ' '), modeNumber(mode), 8)
	}
	if signer != nil {
		b = base64.StdEncoding.AppendEncode(append(b, ';'), signer.Sign(claim(file, string(b))))
	}
	return string(b)
}

// claim binds metadata to one version of a file. No location holds a NUL, so it cannot pass for a file's.
func claim(file trust.Claim, text string) trust.Claim {
	file.Location += "\x00" + text
	return file
}

var errMetadata = errors.New("its mode and time cannot be read")

// ParseMetadata reads what Text wrote. With a verifier, that must be signed for this file.
func ParseMetadata(text string, verifier *trust.Verifier, file trust.Claim) (*Metadata, error) {
	text, encoded, _ := strings.Cut(text, ";")
	if verifier != nil {
		signature, _ := base64.StdEncoding.DecodeString(encoded) // a damaged one does not verify
		if err := verifier.Verify(claim(file, text), signature); err != nil {
			return nil, fmt.Errorf("its mode and time: %w", err)
		}
	}
	fields := strings.Fields(text)
	if len(fields) < 3 {
		return nil, errMetadata
	}
	seconds, secondsErr := strconv.ParseInt(fields[0], 10, 64)
	nanos, nanosErr := strconv.ParseUint(fields[1], 10, 30)
	if secondsErr != nil || nanosErr != nil {
		return nil, errMetadata
	}
	modes := make([]fs.FileMode, len(fields)-2)
	for i, field := range fields[2:] {
		n, err := strconv.ParseUint(field, 8, 12)
		if err != nil {
			return nil, errMetadata
		}
		modes[i] = modeOf(n)
	}
	return &Metadata{Mode: modes[0], ModTime: time.Unix(seconds, int64(nanos)), Folders: modes[1:]}, nil
}

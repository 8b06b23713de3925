package offnet

import (
	"encoding/json"
	"path/filepath"
	"slices"

	"example.com/flutecast/mcdata/wire"
)

// MaxPayload bounds off-network short data.
const MaxPayload = 16 << 10

// Validate checks a request as both its sender and its recipients do.
func Validate(r *wire.Request) error {
	switch {
	case r.Kind != wire.SDS && r.Kind != wire.FDMedia:
		return wire.Errorf(wire.Invalid, "kind", "must be sds or fd-media off-network")
	case r.From == "":
		return wire.Errorf(wire.Invalid, "from", "is mandatory off-network")
	case r.ToAlias != "" || r.FromAlias != "":
		return wire.Errorf(wire.Invalid, "alias", "functional aliases need a server")
	case r.To == r.From:
		return wire.Errorf(wire.Invalid, "to", "must be another user")
	case len(r.Payload) > MaxPayload:
		return wire.Errorf(wire.TooLarge, "payload", "has %d bytes; off-network the limit is %d", len(r.Payload), MaxPayload)
	case r.Kind.IsFile() && (r.Content == nil || r.Content.SHA256 == "" || r.Content.URL == ""):
		return wire.Errorf(wire.Invalid, "content", "needs a url and a sha256 off-network")
	}
	return r.Validate()
}

// Emergencies keeps the users' emergency states in a folder, since they last
// until cancelled and no server does it.
type Emergencies struct{ Dir string }

type emergencyState struct {
	Version int      `json:"version"`
	Users   []string `json:"users"`
}

func (e Emergencies) path() string { return filepath.Join(e.Dir, "emergency.json") }

// Has reports whether the user's state is set.
func (e Emergencies) Has(user string) (bool, error) {
	var state emergencyState
	err := load(e.path(), &state)
	return slices.Contains(state.Users, user), err
}

// Set sets or cancels the user's state.
func (e Emergencies) Set(user string, set bool) error {
	state := emergencyState{Version: stateVersion}
	if err := load(e.path(), &state); err != nil || slices.Contains(state.Users, user) == set {
		return err
	}
	if state.Users = slices.DeleteFunc(state.Users, func(u string) bool { return u == user }); set {
		state.Users = append(state.Users, user)
	}
	text, err := json.Marshal(state)
	if err != nil {
		return err
	}
	return store(e.path(), text)
}

package wire

// Urgency ranks a communication at every queue between its sender and its recipients.
type Urgency int

// The ranks, in rising order.
const (
	Normal Urgency = iota
	ImminentPeril
	Emergency
)

// String returns "normal", "imminent-peril" or "emergency".
func (u Urgency) String() string {
	return [...]string{"normal", "imminent-peril", "emergency"}[min(max(u, Normal), Emergency)]
}

// Urgency returns the rank that the request's indicators, or its group's state, give it.
func (r *Request) Urgency() Urgency {
	switch {
	case r.Emergency || r.GroupEmergency:
		return Emergency
	case r.ImminentPeril || r.GroupImminentPeril:
		return ImminentPeril
	}
	return Normal
}

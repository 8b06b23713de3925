package main

// A helpGroup is a heading in the help, and the flags or commands under it, the most used first.
type helpGroup struct{ title, names string }

var commandGroups = map[string][]helpGroup{
	"": {
		{"Copy files to many machines", "send recv keygen"},
		{"Run or use a server", "serve migrate mcdata"},
		{"Try, measure and examine", "demo bench inspect"},
		{"About this program", "version completion"},
	},
	"bench":      {{"Measure a real network", "send recv"}},
	"completion": {{"Shells", "bash zsh fish powershell"}},
	"mcdata": {
		{"Send", "send message session"},
		{"Receive", "listen offers accept reject download"},
		{"See and change the user's state", "status alias cancel"},
	},
}

// outputFlags ends the help of every command.
var outputFlags = helpGroup{"Output", "json html no-descriptions verbose log-json version help"}

var (
	serverFlags     = helpGroup{"The server", "server token token-file ca"}
	offNetworkGroup = helpGroup{"Without a server (all of these need --off-network)", "off-network user iface key address allow-from deny rate expect-loss state"}
	recipientFlags  = helpGroup{"Recipients", "group to alias member from-alias"}
	reportFlags     = helpGroup{"Reports", "wait timeout disposition aggregate"}
	urgencyFlags    = helpGroup{"Urgency", "emergency alert imminent-peril priority"}
	contextFlags    = helpGroup{"Context", "conversation reply-to application location metadata metadata-file"}
)

var flagGroups = map[string][]helpGroup{
	"send": {
		{"Where to send", "iface group tunnel pcap"},
		{"Receivers and speed", "wait-for timeout rate min-rate max-rate"},
		{"What to send", "archive delete exclude stream name gzip"},
		{"Signing and encryption", "sign key cache"},
		{"Links with no way back", "expect-loss rounds interval repair fec interleave"},
		{"Repair on request", "repair-listen linger repair-url repair-budget repair-backoff"},
		{"Packets and sockets", "ttl dscp mtu symbol-size no-offload portable"},
		{"Receivers other than Flutecast", "profile tsi base-url md5 flute-version rs-dialect"},
	},
	"recv": {
		{"Where files land", "out overwrite allow-delete max-size exec"},
		{"Where to listen", "iface group announcement follow source tsi pcap"},
		{"When to end", "once count timeout"},
		{"Signatures and encryption", "trust key"},
		{"Talking to the sender", "name no-repair repair-url repair-host"},
		{"Monitoring and tuning", "metrics-listen read-buffer no-offload portable rs-dialect"},
	},
	"serve": {
		{"Where state and files are kept", "data database storage"},
		{"Network", "listen base-url iface tunnel"},
		{"Configuration", "config check example-config"},
	},
	"migrate": {{"From where, and to where", "data database storage config"}},
	"demo":    {{"The demonstration", "receivers loss out"}},
	"keygen":  {{"Keys", "out"}},
	"inspect": {{"Checking the files", "no-verify key trust rs-dialect"}},
	"bench": {
		{"Conditions to compare (each takes a list, with commas)", "receivers loss burst fec symbol-size rate"},
		{"How each case runs", "runs size dir seed one-way no-offload"},
	},
	"bench send": {
		{"Receivers and rates", "wait-for timeout min-rate max-rate step"},
		{"Network", "iface group report-port ttl dscp no-offload"},
	},
	"bench recv": {
		{"This receiver", "out name timeout"},
		{"Network", "iface group no-offload"},
	},

	"mcdata":         {serverFlags},
	"mcdata send":    {recipientFlags, {"The file", "name mandatory via broadcast qos"}, reportFlags, urgencyFlags, contextFlags, serverFlags, offNetworkGroup},
	"mcdata message": {recipientFlags, reportFlags, urgencyFlags, contextFlags, serverFlags, offNetworkGroup},
	"mcdata session": {recipientFlags, reportFlags, urgencyFlags, contextFlags, serverFlags},
	"mcdata listen": {
		{"What to receive", "out group alias answer max-size iface unicast"},
		{"Messages", "handler reply unread"},
		{"When to end", "count timeout"},
		serverFlags, offNetworkGroup,
	},
	"mcdata offers":   {serverFlags},
	"mcdata accept":   {serverFlags},
	"mcdata reject":   {serverFlags},
	"mcdata download": {{"Where the file lands", "out"}, serverFlags},
	"mcdata status":   {{"Which history to show", "group conversation limit"}, serverFlags},
	"mcdata alias":    {{"The alias", "off"}, serverFlags},
	"mcdata cancel":   {{"Whose state ends", "group"}, serverFlags, offNetworkGroup},
}

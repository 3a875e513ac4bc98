//! What a network that is routed by `chord` offers to programs: messages by key, and addresses.

parameters! {
    /// Sends a message to the member that owns a key, and waits for its receipt.
    pub struct KeySend {
        /// The network.
        #[arg(value_name = "NET")]
        pub network: String,
        /// The key: any text of up to 255 bytes, which is hashed.
        pub key: String,
        /// The message: any text of up to 8,192 bytes.
        pub text: String,
        /// Takes the key as it is: 16 hexadecimal digits, fewer after 0x, or a member's name.
        #[arg(long)]
        #[serde(default)]
        pub raw: bool,
    }

    /// Finds the member that owns a key.
    pub struct KeyOwner {
        /// The network.
        #[arg(value_name = "NET")]
        pub network: String,
        /// The key: any text of up to 255 bytes, which is hashed.
        pub key: String,
        /// Takes the key as it is: 16 hexadecimal digits, fewer after 0x, or a member's name.
        #[arg(long)]
        #[serde(default)]
        pub raw: bool,
    }

    /// Leases an address of the network's pool for each client. One that has a lease keeps it.
    pub struct LeaseTake {
        /// The network.
        #[arg(value_name = "NET")]
        pub network: String,
        /// What this node calls each client, such as a guest or a container. At most 1,024.
        #[arg(value_name = "CLIENT", required = true)]
        pub clients: Vec<String>,
    }

    /// Gives clients' addresses back.
    pub struct LeaseRelease {
        /// The network.
        #[arg(value_name = "NET")]
        pub network: String,
        /// The clients. At most 1,024.
        #[arg(value_name = "CLIENT", required = true)]
        pub clients: Vec<String>,
    }

    /// Lists the leases that this node holds.
    pub struct LeaseList {
        /// The network.
        #[arg(value_name = "NET")]
        pub network: String,
    }
}

reports! {
    /// The answer of a key's owner.
    pub struct KeyReceipt {
        /// The key, as 16 hexadecimal digits.
        pub key: String,
        /// The owner's name.
        pub owner: String,
        /// Its node ID.
        pub id: String,
        /// The links that were crossed to reach it.
        pub hops: u8,
        /// Whether a program there follows `key` events. If not, a message is lost.
        pub heard: bool,
    }

    /// A client's lease.
    pub struct LeaseReport {
        /// The client.
        pub client: String,
        /// Its address, unless it has lost that and another is being sought.
        pub address: Option<String>,
        /// Whether the address's keeper has agreed in the last ten seconds.
        pub confirmed: bool,
    }
}
